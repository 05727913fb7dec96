"""Fit compartments from a TOML file, and ask what 30% less transmission would avert."""

import bayesepi as be

# Zika passes through mosquitoes, so the time from one infection to the next is longer.
model = be.models.from_toml("examples/hospital.toml", priors={"latent_period": (6, 14)})
counts = be.load_dataset("zika-girardot", until="2015-11-15", population=102_225)
fit = be.fit(counts, model, seed=1, progress=True)
print(fit.identification())

control = be.Scenario("2015-11-16", scale={"transmission": 0.7}, name="Mosquito control")
averted = fit.averted(42, control)["cases"].quantile([0.5, 0.025, 0.975]).values
print("Cases averted in six weeks: {:.0f} (95% interval {:.0f} to {:.0f})".format(*averted))
print(be.report(fit, "out/own_model/report.html", 42, scenarios=[control]))
