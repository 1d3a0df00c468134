"""What every subject shares: types, the chosen constants, and checks of the user's input."""
