"""The paper's own method and its confidence regions. The default method uses nothing here."""
