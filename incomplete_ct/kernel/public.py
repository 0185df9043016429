"""What every public call does: it shows a bar if it is slow, and explains a wrong argument."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from incomplete_ct.exceptions import ArgumentError, DesignError, OptionError
from incomplete_ct.kernel.progress import is_watched, progress_bar
from incomplete_ct.kernel.wording import suggestion

Public = TypeVar("Public", bound=Callable[..., Any])

_SPECIAL = ("__init__", "__repr__", "_repr_html_")


def public(target: Public) -> Public:
    """Mark a function, or a class with the methods and properties that it inherits, as public."""
    if not isinstance(target, type):
        return _wrapped(target, target.__name__, target.__module__)
    for name in dir(target):
        if name.startswith("_") and name not in _SPECIAL:
            continue
        member = inspect.getattr_static(target, name)
        title = f"{target.__name__}.{name}"
        wrap = functools.partial(_wrapped, title=title, module=target.__module__)
        if isinstance(member, property) and member.fget is not None:
            setattr(target, name, member.getter(wrap(member.fget)))
        elif isinstance(member, classmethod):
            setattr(target, name, classmethod(wrap(member.__func__)))
        elif inspect.isfunction(member):
            setattr(target, name, wrap(member))
    return target


def _wrapped(function: Callable[..., Any], title: str, module: str) -> Any:
    label = re.sub(r"\._.*", "", title)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            if not is_watched():
                return function(*args, **kwargs)
            with progress_bar(False if kwargs.get("progress") is False else None, label):
                return function(*args, **kwargs)
        except TypeError as error:
            # Python starts its complaints about a call with the name of the function.
            name, _, complaint = str(error).partition("() ")
            if name != inspect.unwrap(function).__qualname__:
                raise
            raise _wrong_arguments(function, label, complaint) from None

    call.__qualname__, call.__module__ = title, module
    return call


def _wrong_arguments(function: Callable[..., Any], label: str, complaint: str) -> ArgumentError:
    taken = [
        p for n, p in inspect.signature(function).parameters.items() if n not in ("self", "cls")
    ]
    written = [p.name + "=" * (p.kind is p.KEYWORD_ONLY) for p in taken]
    usage = f"{label}({', '.join(written)})"
    if unknown := re.search(r"unexpected keyword argument '(.*?)'", complaint):
        closest = suggestion(unknown[1], [parameter.name for parameter in taken])
        hint = f" {closest}" if closest.endswith("?") else ""
        if re.search("weight|^w(g?t)?$", unknown[1]) and "freq_weights=" in written:
            hint = " If each row stands for several units alike, pass freq_weights=. " + (
                "For sampling weights, pass design=SurveyDesign(weights)."
                if "design=" in written
                else "Sampling weights are no such counts, and need a call that takes design=."
            )
        return ArgumentError(f"{label} has no argument {unknown[1]!r}.{hint} Call it as {usage}.")
    if complaint.startswith("takes"):
        complaint = "was given too many arguments by position"
    return ArgumentError(f"{label} {complaint}. Call it as {usage}.")


Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")


def refusing(
    *unlisted: str, **errors: Exception
) -> Callable[[Callable[Parameters, Returned]], Callable[Parameters, Returned]]:
    """Make a call answer an option that it lacks with a helpful error, and not with a TypeError.

    Each keyword is an option, and its value the error to raise unless the option is passed as None.
    The `unlisted` options are passed on, for the call to refuse if they affect the data.
    All these options are hidden from the signature.
    """

    def decorate(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
        @functools.wraps(function)
        def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Returned:
            for name, error in errors.items():
                if kwargs.pop(name, None) is not None:
                    raise type(error)(*error.args)
            return function(*args, **kwargs)

        signature, hidden = inspect.signature(function), {*unlisted, *errors}
        offered = [
            parameter for name, parameter in signature.parameters.items() if name not in hidden
        ]
        vars(checked)["__signature__"] = signature.replace(parameters=offered)
        return checked

    return decorate


def not_taken(function: str, *options: str) -> dict[str, Exception]:
    """Make the errors for options of `MLEEM` that a function has no use for."""
    return {n: OptionError(f"{function} does not take {n}=. Leave it out.") for n in options}


def no_design(estimator: str) -> DesignError:
    """Make the error for an estimator that takes its units as independent."""
    return DesignError(
        f"{estimator} cannot honour a survey design. If the data are missing at random, use MLEEM "
        "or MultipleImputation."
    )


OTHER_INTERVALS = OptionError(
    "A summary has the default intervals. conf_int() takes method=, and gives a frame of others."
)
VARIABLES_IN_FORMULA = OptionError("The formula names the variables. Leave out variables=.")
