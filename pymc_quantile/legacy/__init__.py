"""What earlier releases saved, pickled and imported. Only such a use loads any of it."""
