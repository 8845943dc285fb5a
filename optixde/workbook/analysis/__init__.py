"""What results are measured by and against: norms, references, and the paper's claims."""
