"""What a run reports: observables, field files, checkpoints and plots."""
