import numpy as np

import streamfilter as sf
from offline.commands.first_fit import is_small


def test_only_a_fit_with_little_to_filter_gets_drafts():
    wide = sf.Model(design=np.ones((12, 1)), transition=1.0, state_cov=np.nan, obs_cov=np.eye(12))
    known = sf.structural(24).with_params([1.0] * 4)
    for model in (sf.local_level(), wide, known):
        assert is_small(model, 500)
        assert not is_small(model, 500_000)
