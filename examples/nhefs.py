"""Does smoking more change body weight? The paper's table, on the NHEFS cohort."""

from causaldata import nhefs

import jaxgps

smokers = nhefs.load_pandas().data.query("smokeintensity <= 25")
table = jaxgps.compare(
    smokers,
    outcome="wt82_71 ~ smkintensity82_71",
    exposure="smkintensity82_71 ~ sex + race + age + I(age**2) + C(education) + smokeintensity"
    " + I(smokeintensity**2) + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71"
    " + I(wt71**2)",
    strata=10,
    progress=False,
)
print("Weight change (kg) against the change in cigarettes a day, 1971 to 1982")
print(table.drop(columns="pvalue").to_string(index=False, float_format="{:.4f}".format))
