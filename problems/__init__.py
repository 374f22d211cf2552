"""Ready-made problems, written as a user would write them."""

from .ar_price import ARPrice
from .battery import Battery
from .gas_storage import GasStorage
from .growth import Growth
from .hydrothermal import Hydrothermal
from .inventory import Inventory
from .multi_reservoir import MultiReservoir
from .rosp import ROSP
from .rosp_exact import ROSPClosedForm, ROSPEvaluator

__all__ = [
    "ROSP",
    "ARPrice",
    "Battery",
    "GasStorage",
    "Growth",
    "Hydrothermal",
    "Inventory",
    "MultiReservoir",
    "ROSPClosedForm",
    "ROSPEvaluator",
]
