"""All that exists only so that the pickles of earlier releases open.

A pickle names the private module of each class and function. `modules` answers to the names that
are gone, and `classes` stands in for the classes whose fields have changed.
"""

from rbfjax._compat.modules import answer_to_former_names

answer_to_former_names()
