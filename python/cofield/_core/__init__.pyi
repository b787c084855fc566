from .correlation import *
from .linalg import *
from .sampling import *
