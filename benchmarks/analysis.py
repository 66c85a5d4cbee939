"""An ordinary analysis of NHEFS, as a user would wait for it: `python analysis.py FILE`."""

import sys
import warnings

import pandas as pd

import jaxgps

warnings.simplefilter("ignore", jaxgps.JaxgpsWarning)
data = pd.read_csv(sys.argv[1]).rename(columns={"smkintensity82_71": "t", "wt82_71": "y"})
exposure = "t ~ race + age + smokeintensity + wt71"

if sys.argv[2:] == ["--smooth"]:
    smooth = jaxgps.fit(data, "y ~ s(t)", f"{exposure} + sex")
    print(smooth.summary(), smooth.plot())
    sys.exit()
if sys.argv[2:] == ["--cox"]:
    data["years"] = (data.yrdth - 83 + data.modth / 12).fillna(10)
    print(jaxgps.fit(data, "Surv(years, death) ~ cr(wt71, df=4)", "wt71 ~ sex + race + age").params)
    sys.exit()

first = jaxgps.fit(data, "y ~ t", f"{exposure} + sex")
if sys.argv[2:] != ["--first"]:
    first.diagnostics()
    for more in (" + C(education)", " + smokeyrs + C(exercise) + C(active)"):
        exposure += more
        jaxgps.fit(data, "y ~ t", f"{exposure} + sex")
    everyone = f"{exposure} + sex"
    jaxgps.fit(data, "y ~ t + I(t**2)", everyone).predict([-10, 0, 10])
    balanced = jaxgps.fit(data, "y ~ t", everyone, method="balanced")
    jaxgps.fit(data[data["sex"] == 1], "y ~ t", exposure, method="balanced")
    jaxgps.fit(data, "death ~ t", everyone, family="binomial").predict([-10, 0, 10])
    jaxgps.compare(data, "y ~ t", everyone)
    print(balanced.params["t"])
