"""Ready-made problems, written as a user would write them."""

from .ar_price import ARPrice
from .battery import Battery
from .gas_storage import GasStorage
from .growth import Growth
from .home_battery import HomeBattery
from .hydrothermal import Hydrothermal
from .inventory import Inventory
from .multi_reservoir import MultiReservoir
from .rosp import ROSP
from .rosp_exact import ROSPClosedForm, ROSPEvaluator
from .shop import Shop

__all__ = [
    "ROSP",
    "ARPrice",
    "Battery",
    "GasStorage",
    "Growth",
    "HomeBattery",
    "Hydrothermal",
    "Inventory",
    "MultiReservoir",
    "ROSPClosedForm",
    "ROSPEvaluator",
    "Shop",
]
