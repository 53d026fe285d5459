"""Reading and writing scenarios and their matrices."""
