"""What is stored: model files, tables, compressed tiles and databases of them."""
