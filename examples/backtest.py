"""Would two models have forecast Germany's weekly cases in the autumn of 2020?"""

import bayesepi as be

counts = be.load_dataset("world", region="Germany", signal="cases", weekly=True)
models = ["autoregression", be.models.Renewal(engine="laplace")]
result = be.backtest(counts, models, horizon=2, cutoffs=8, every=2, seed=1, progress=True)

print(result.summary()[["relative_wis", "coverage_50", "coverage_95"]].round(2))
print(result.summary("horizon")["relative_wis"].unstack().round(2))
print(be.report(result, "out/backtest/report.html"))
