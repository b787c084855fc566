"""Several variables that vary together over space."""

from cofield import priors as priors
from cofield.fields import *
from cofield.kriging import *
from cofield.linalg import *
from cofield.space import *
