"""Steps from which to write a sampler of your own. The routes and chains of `Model` are private."""

from cofield.inference.field_update import draw_field
from cofield.inference.steps import elliptical_slice, hyperrectangle_slice, prior_slice, stepping_out_slice

__all__ = ["draw_field", "elliptical_slice", "hyperrectangle_slice", "prior_slice", "stepping_out_slice"]
