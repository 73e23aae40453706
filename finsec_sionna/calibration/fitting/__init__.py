"""Finding what Alice should do, from the half of the draws that is fitted."""
