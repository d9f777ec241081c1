"""Single numbers from a spectrum, as a paper reports them."""
