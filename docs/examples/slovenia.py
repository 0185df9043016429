"""The Slovenian plebiscite: what "don't know" does to a forecast."""

import incomplete_ct as ict

survey = ict.datasets.load_slovenia()
formula = "secession * attendance * independence"
likelihood = ict.MLEEM.from_formula(formula, survey).fit()
complete = ict.CompleteCase.from_formula(formula, survey).fit()
print(likelihood.summary())

print("\nShare who would attend and vote yes")
event = {"attendance": "yes", "independence": "yes"}
for name, results in [("complete cases", complete), ("maximum likelihood", likelihood)]:
    print(f"  {name:<20}{results.probability(event).params.item():.3f}")
print(f"  {'the real result':<20}0.885")
