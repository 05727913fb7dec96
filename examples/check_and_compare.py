"""Does a curve describe the Zika outbreak in Girardot, and which of two does so better?"""

from pathlib import Path

import bayesepi as be

counts = be.load_dataset("zika-girardot")
fits = {name: be.fit(counts, name, seed=1) for name in ("boltzmann", "gompertz")}

for name, fit in fits.items():
    checked = fit.check()[["observed", "low", "high", "failed"]].squeeze(drop=True)
    print(name, checked.to_dataframe().round(2), sep="\n")

ranking = be.compare(fits)
print(ranking.round(1))

out = Path("out/check_and_compare")
out.mkdir(parents=True, exist_ok=True)
be.plot.checks(fits[ranking.index[0]]).savefig(out / "checks.png", dpi=150)
