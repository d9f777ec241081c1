"""Show the fields of `Options` as the keywords of `fit`, which the source alone does not say."""

from typing import Any

import griffe


class FitKeywords(griffe.Extension):
    """Do for the API page what `_with_keywords` does for `help`."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        fit = pkg["_model.fit.fit"]
        keywords = (
            griffe.Parameter(
                name,
                annotation=field.annotation,
                kind=griffe.ParameterKind.keyword_only,
                default=field.value,
            )
            for name, field in pkg["_model.options.Options"].attributes.items()
            if "property" not in field.labels
        )
        fit.parameters = griffe.Parameters(fit.parameters["x"], *keywords)
