"""Labels in `info`, in a form that Gymnasium's vector environments can batch.

If the first environment's label is exactly an int, a float or a bool, they cast all the others to
that type. Any other type makes an array of objects, which holds every label as it is.
"""

from typing import Any

import numpy as np

from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._model.spec import ModelSpec


class _Int(int):
    pass


class _Float(float):
    pass


class _NothingSeen(dict[str, Any]):
    """Has no label to batch, but gives None to whoever asks for it."""

    def __missing__(self, key: str) -> None:
        if key != "label":
            raise KeyError(key)


_AS_OBJECT: dict[type, Any] = {int: _Int, float: _Float, bool: np.bool_}


class Infos:
    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec
        starts = () if spec.visible_states == (None,) else spec.visible_states
        labels = (*starts, *spec.full_observations)
        kinds = {type(label) for label in labels}
        fits = all(abs(label) < 1 << 63 for label in labels if isinstance(label, int))
        self._is_numeric = len(kinds) == 1 and kinds <= _AS_OBJECT.keys() and fits

    def at_start(self, visible: int) -> dict[str, Any]:
        label = self._spec.visible_states[visible]
        info = _NothingSeen() if label is None and self._is_numeric else self._info(label)
        return self._with_mask(info, visible)

    def after_step(self, full_obs: int) -> dict[str, Any]:
        info = self._info(self._spec.full_observations[full_obs])
        return self._with_mask(info, full_obs // self._spec.num_observations)

    def _with_mask(self, info: dict[str, Any], visible: int) -> dict[str, Any]:
        info["action_mask"] = self._spec.visible_mask[visible].astype(np.int8)
        return info

    def _info(self, label: Label) -> dict[str, Any]:
        if not self._is_numeric and type(label) in _AS_OBJECT:
            label = _AS_OBJECT[type(label)](label)
        return {"label": label}
