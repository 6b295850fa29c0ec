"""Every choice that depends on the size of the data. A summary says which way each went."""

from .._geometry.ordering import EXACT_MAXIMIN_SIZE
from .._parts.model import Model
from .._parts.trends import has_features
from .._process.places import has_pair_kernel

# The initial fit and the response form search on a stratified sample of sites, which is enough to
# find the mode's neighborhood and its curvature. They then polish on a larger one, whose error
# hardly shows in predictions. A second stage has few parameters, and keeps its sites' kriging.
SEARCH_SITES = 6144
POLISH_SITES = 65_536
SECOND_STAGE_SITES = 16_384
# A site costs some ten times as much under a kernel over named columns, so its samples are smaller.
PAIR_SEARCH_SITES = 2048
PAIR_POLISH_SITES = 8192
PAIR_TREND_SITES = 1024
# Beyond this, the ELBO is maximized on minibatches of about this many sites. The inducing variables
# can then not be integrated out.
BATCH_SITES = 4096
# A trend's variances are learned on the first sites of the order, and its coefficients on all.
TREND_SITES = 4096
# Rows times directions of the trend's coefficients that stay unknown beside the field.
DESIGN_VALUES = 2**20
# With fewer sites, one wild value can decide a Gaussian fit, and priors hold the long range anyway.
# So `two_stage` is ignored, unless one stage would undo what the first has gained.
TWO_STAGE_SITES = 250
# With more sites than this for each parameter, their uncertainty moves coverage by under a point.
# Below it, and below the second bound, each posterior draw gets parameters of its own.
SITES_PER_PARAMETER = 15
FEW_SITES = 200
# The `Surface` reads every site, where the search reads a sample. At ten million it would take more
# memory than all the rest of the fit.
SURFACE_SITES = 1_000_000
PAIR_SURFACE_SITES = 100_000

# Under much noise the latent field's evidence polishes the kernel. More sites determine it anyway.
EVIDENCE_SITES = 4096

# Up to these, the field's posterior is factored densely, and a guide's variances are exact.
DENSE_SITES = 1500
EXACT_VARIANCE_SITES = 8192
# Draws times sites that a fit keeps: 16 MB, unless that leaves too few draws.
KEPT_VALUES = 2**21


def search_sites(model: Model) -> int:
    return min(SEARCH_SITES, PAIR_SEARCH_SITES) if has_pair_kernel(model) else SEARCH_SITES


def polish_sites(model: Model) -> int:
    return min(POLISH_SITES, PAIR_POLISH_SITES) if has_pair_kernel(model) else POLISH_SITES


def trend_sites(model: Model) -> int:
    return PAIR_TREND_SITES if has_pair_kernel(model) else TREND_SITES


def surface_sites(model: Model) -> int:
    return min(SURFACE_SITES, PAIR_SURFACE_SITES) if has_pair_kernel(model) else SURFACE_SITES


def num_draws(num_sites: int) -> int:
    return min(max(KEPT_VALUES // num_sites, 64), 512)


def has_few_sites(num_sites: int, num_parameters: int) -> bool:
    return num_sites < min(SITES_PER_PARAMETER * num_parameters, FEW_SITES)


def notes(model: Model, num_sites: int, is_staged: bool) -> tuple[str, ...]:
    """The choices that the size alone decided, for a model as the user gave it."""
    searched = search_sites(model)
    is_gaussian = model.conditional.is_kriging
    found = []
    if model.ordering == "maximin" and num_sites > EXACT_MAXIMIN_SIZE:
        found.append("the maximin order is approximate")
    if num_sites > searched:
        found.append(f"the mode was searched for on a sample of {searched:,} sites")
    if has_features(model.trend) and num_sites > trend_sites(model):
        found.append(f"the trend's variances come from {trend_sites(model):,} sites")
    if model.two_stage and not is_staged and num_sites < TWO_STAGE_SITES:
        found.append(f"both stages were fitted together, as they are under {TWO_STAGE_SITES} sites")
    if num_sites > surface_sites(model):
        found.append("each site is predicted from its neighbors alone")
    if model.latent and num_sites > (DENSE_SITES if is_gaussian else EXACT_VARIANCE_SITES):
        found.append("the field's variances at the sites are partly from draws")
    return tuple(found)
