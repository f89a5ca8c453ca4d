"""The machine and the process: cores, forks, installed libraries, and the conditions of a measurement."""
