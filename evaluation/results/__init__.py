"""The results of a run, and the folder that stores them. It knows no view of itself."""
