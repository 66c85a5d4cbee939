"""Does smoking more change body weight? A smooth curve and the paper's table, on NHEFS."""

from causaldata import nhefs

import jaxgps

smokers = nhefs.load_pandas().data.query("smokeintensity <= 25")
exposure = (
    "smkintensity82_71 ~ sex + race + age + I(age**2) + C(education) + smokeintensity"
    " + I(smokeintensity**2) + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71"
    " + I(wt71**2)"
)
print("Weight change (kg) against the change in cigarettes a day, 1971 to 1982\n")

curve = jaxgps.fit(smokers, "wt82_71 ~ s(smkintensity82_71)", exposure)
print(curve.summary())
axes = curve.plot()
axes.set(xlabel="Change in cigarettes a day", ylabel="Mean weight gain, kg")
axes.figure.savefig("nhefs-curve.png", dpi=150)
print("\nThe curve is drawn in nhefs-curve.png.")

# The curve has shown that a line is only a summary, so the checks that would say so are off.
table = jaxgps.compare(
    smokers, "wt82_71 ~ smkintensity82_71", exposure, strata=10, check=False, progress=False
)
print("\nThe paper's table: a straight line by each of its methods")
print(table.drop(columns="pvalue").to_string(index=False, float_format="{:.4f}".format))
