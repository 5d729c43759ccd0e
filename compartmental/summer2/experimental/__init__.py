"""What summer2 marks as experimental, and published models use."""
