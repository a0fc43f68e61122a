"""Keeps subclasses working that were written on release 0.1's underscore hooks."""

from typing import Any

_METHODS = {
    "_operator": "operator",
    "_ramp": "phase_ramp",
    "_air_interface": "air_interface",
    "_detect": "detect",
}


class OldHookNames:
    """Gives each hook that a subclass defines both its names, so `super()` finds either."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for old, new in _METHODS.items():
            for defined, other in ((old, new), (new, old)):
                # A mixin may hold the hook, so it is looked for as Python would.
                owner = next((base for base in cls.__mro__ if {old, new} & vars(base).keys()), cls)
                if defined in vars(owner) and other not in vars(owner):
                    setattr(cls, other, vars(owner)[defined])

    def __setattr__(self, name: str, value: Any) -> None:
        names = ("_noise", "noise_model")
        for each in names if name in names else (name,):
            super().__setattr__(each, value)
