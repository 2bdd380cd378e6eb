"""Hard matchings: the one of maximum weight, the k best, and the Dulmage–Mendelsohn decomposition."""
