"""Our fit, for `default` and `fast`: one projector with a bias for each normal look.

`rounds.py` streams the images, and `closed_form.py` is the maths. Of `paper/` it imports only the centre.
"""

from normocc.runtime import _moved

_moved.stand_for_module(__name__)
