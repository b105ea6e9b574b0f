"""What is stored: model files, old pickles, tables, compressed tiles and databases of them."""

from rbfjax._files.pickles import answer_to_former_names

answer_to_former_names()
