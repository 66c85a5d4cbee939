"""The works that a methods paragraph may cite, by how it cites them."""

REFERENCES = {
    "Aalen and Johansen 1978": "Aalen OO, Johansen S. An empirical transition matrix for "
    "non-homogeneous Markov chains based on censored observations. Scand J Stat 1978;5:141–150.",
    "Chernozhukov et al. 2018": "Chernozhukov V, Chetverikov D, Demirer M, et al. Double/debiased "
    "machine learning for treatment and structural parameters. Econom J 2018;21:C1–C68.",
    "Chernozhukov et al. 2022": "Chernozhukov V, Cinelli C, Newey W, Sharma A, Syrgkanis V. Long "
    "story short: omitted variable bias in causal machine learning. NBER Working Paper 30302, "
    "2022.",
    "Cox 1972": "Cox DR. Regression models and life-tables. J R Stat Soc B 1972;34:187–220.",
    "Efron 1979": "Efron B. Bootstrap methods: another look at the jackknife. Ann Stat "
    "1979;7:1–26.",
    "Friedman 1991": "Friedman JH. Multivariate adaptive regression splines. Ann Stat "
    "1991;19:1–67.",
    "Garès et al. 2022": "Garès V, Chauvet G, Hajage D. Variance estimators for weighted and "
    "stratified linear dose-response function estimators using generalized propensity score. "
    "Biom J 2022;64:33–56. doi:10.1002/bimj.202000267",
    "Hirano and Imbens 2004": "Hirano K, Imbens GW. The propensity score with continuous "
    "treatments. In: Gelman A, Meng XL, eds. Applied Bayesian Modeling and Causal Inference from "
    "Incomplete-Data Perspectives. Wiley; 2004:73–84.",
    "Kennedy et al. 2017": "Kennedy EH, Ma Z, McHugh MD, Small DS. Non-parametric methods for "
    "doubly robust estimation of continuous treatment effects. J R Stat Soc B 2017;79:1229–1245.",
    "Mancl and DeRouen 2001": "Mancl LA, DeRouen TA. A covariance estimator for GEE with improved "
    "small-sample properties. Biometrics 2001;57:126–134.",
    "Montiel Olea and Plagborg-Møller 2019": "Montiel Olea JL, Plagborg-Møller M. Simultaneous "
    "confidence bands: theory, implementation, and an application to SVARs. J Appl Econom "
    "2019;34:1–17.",
    "Mundlak 1978": "Mundlak Y. On the pooling of time series and cross section data. Econometrica "
    "1978;46:69–85.",
    "Nychka 1988": "Nychka D. Bayesian confidence intervals for smoothing splines. J Am Stat Assoc "
    "1988;83:1134–1143.",
    "Robins 1986": "Robins J. A new approach to causal inference in mortality studies with a "
    "sustained exposure period. Math Model 1986;7:1393–1512.",
    "Robins et al. 2000": "Robins JM, Hernán MA, Brumback B. Marginal structural models and causal "
    "inference in epidemiology. Epidemiology 2000;11:550–560.",
    "Rubin 1987": "Rubin DB. Multiple Imputation for Nonresponse in Surveys. Wiley; 1987.",
    "Smith and Kohn 1996": "Smith M, Kohn R. Nonparametric regression using Bayesian variable "
    "selection. J Econom 1996;75:317–343.",
    "Stefanski and Boos 2002": "Stefanski LA, Boos DD. The calculus of M-estimation. Am Stat "
    "2002;56:29–38.",
    "Tübbicke 2022": "Tübbicke S. Entropy balancing for continuous treatments. J Econom Methods "
    "2022;11:71–89.",
    "VanderWeele and Ding 2017": "VanderWeele TJ, Ding P. Sensitivity analysis in observational "
    "research: introducing the E-value. Ann Intern Med 2017;167:268–274.",
}


def cited_in(text: str) -> list[str]:
    return [whole for key, whole in REFERENCES.items() if key in text]
