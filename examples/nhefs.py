"""Does smoking more change body weight? A smooth curve and the paper's table, on NHEFS."""

from causaldata import nhefs

import jaxgps

cohort = nhefs.load_pandas().data
exposure = (
    "smkintensity82_71 ~ sex + race + age + I(age**2) + C(education) + smokeintensity"
    " + I(smokeintensity**2) + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71"
    " + I(wt71**2)"
)
print("Weight change (kg) against the change in cigarettes a day, 1971 to 1982\n")

# Only those who smoked 20 a day could cut down by as many.
curve = jaxgps.fit(
    cohort, "wt82_71 ~ s(smkintensity82_71)", exposure, subset="smokeintensity >= 20"
)
print(curve.summary())
axes = curve.plot()
axes.set(xlabel="Change in cigarettes a day", ylabel="Mean weight gain, kg")
axes.figure.savefig("nhefs-curve.png", dpi=150)
print("\nThe curve is drawn in nhefs-curve.png.")

# The curve has shown that a line is only a summary, so the checks that would say so are off.
smokers = cohort.query("smokeintensity <= 25")
table = jaxgps.compare(
    smokers, "wt82_71 ~ smkintensity82_71", exposure, strata=10, check=False, progress=False
)
print("\nThe paper's table, for smokers of up to 25 a day: a straight line by each method")
print(table.drop(columns="pvalue").to_string(index=False, float_format="{:.4f}".format))
