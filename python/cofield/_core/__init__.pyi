from .areal import *
from .correlation import *
from .linalg import *
from .mesh import *
from .sampling import *
