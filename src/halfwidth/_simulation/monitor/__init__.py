"""Run-length control for draws that the user makes."""
