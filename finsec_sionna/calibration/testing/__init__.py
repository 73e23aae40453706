"""Ordering candidate policies, and testing them on the half of the draws that is fresh."""
