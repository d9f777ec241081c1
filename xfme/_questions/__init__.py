"""What can be asked of a fit. Each module is named after its public function."""
