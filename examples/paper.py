"""Figures, a table and a methods paragraph for a manuscript."""

from pathlib import Path

import bayesepi as be

counts = be.load_dataset("china-provinces", region=["Guangdong", "Henan", "Hunan"])
fit = be.fit(counts, be.models.Boltzmann(), seed=1)

out = Path("out/paper")
out.mkdir(parents=True, exist_ok=True)
figure = be.plot.forecast(fit, 14, kind="cumulative")
figure.savefig(out / "forecast.pdf")
be.plot.prior_posterior(fit, "Henan").savefig(out / "priors.pdf")

table = fit.summary().query("quantity in ['final_size', 'peak_date']")
table.to_latex(out / "table.tex")
print(table.to_markdown())
print(be.methods(fit))
fit.save(out / "fit.nc")
