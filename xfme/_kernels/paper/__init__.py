"""Sections 3 and 5 of Chau and von Sachs (2016). The default method uses nothing here."""
