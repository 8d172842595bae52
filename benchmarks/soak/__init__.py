"""Three workers through random faults, on a broker of their own, against a batch computation."""
