"""One model a file: its fields, validation, engine form and its paper's conditions."""
