"""Forecast a spreadsheet of counts, and put a question to the draws."""

import bayesepi as be

counts = be.read_counts("examples/cases.csv")
fit = be.fit(counts, "auto", seed=1, progress=True)
print(fit.summary()[["median", "low", "high", "median_date"]])

first_week = fit.forecast(7)["cases"].sum("date")
for region, chance in (first_week > 500).mean(("chain", "draw")).to_series().items():
    print(f"{region}: a {chance:.0%} chance of over 500 cases in the next week")

print(be.report(fit, "out/own_file/report.html"))
fit.save("out/own_file/fit.nc")
