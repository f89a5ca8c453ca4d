"""One projector with a bias for each normal look.

`closed_form.py` is the maths. `rounds.py` trains and updates a model that has no guards, as those of
format 1 have not. Of `paper/` it imports only the centre.
"""

from normocc.runtime import _moved

_moved.stand_for_module(__name__)
