"""Draw the pictures of the manual's pages on plots and on data missing not at random."""

from pathlib import Path

import incomplete_ct as ict

survey = ict.datasets.load_slovenia()
likelihood = ict.MLEEM(survey).fit()
two_way = ict.MLEEM.from_formula("(secession + attendance + independence)**2", survey).fit()
fits = {"complete cases": ict.CompleteCase(survey).fit(), "MLEEM": likelihood}
margins = {name: fit.margin("attendance", "independence") for name, fit in fits.items()}

figures = {
    "intervals": two_way.coefficients().plot(),
    "mosaic": likelihood.plot("mosaic"),
    "patterns": ict.missing_patterns(survey).plot(),
    "traces": ict.MultipleImputation(survey).fit(rng=1).plot("trace"),
    "comparison": ict.compare(margins).plot(),
    "tipping": ict.tipping_point(ict.datasets.load_little_rubin(), "y2", "y1").plot(),
}
for name, figure in figures.items():
    figure.savefig(Path(__file__).parents[1] / "images" / f"{name}.png", dpi=80)
