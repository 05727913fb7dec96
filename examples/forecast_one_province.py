"""Forecast Henan's cases, and write a figure and a report to out/henan."""

import bayesepi as be

counts = be.load_dataset("china-provinces", region="Henan")
fit = be.fit(counts, "auto", seed=1, progress=True)
print(fit.summary().loc["Henan", ["median", "low", "high", "median_date"]])

first_week = fit.forecast(7)["cases"].sum("date")
print(f"Chance of over 500 cases in the next week: {float((first_week > 500).mean()):.0%}")

print(be.report(fit, "out/henan/report.html"))
be.plot.forecast(fit, 28).savefig("out/henan/forecast.png", dpi=150)
