"""A contract for `lint-imports`, whose own wildcards cannot match a leading underscore."""

from importlinter import Contract, ContractCheck, output


class PrivateStaysInside(Contract):
    def check(self, graph, verbose):
        reaches = [
            f"{importer} imports {module}"
            for module in sorted(graph.modules)
            if "._" in module
            for importer in sorted(graph.find_modules_that_directly_import(module))
            if importer.split(".")[:2] != module.split(".")[:2]
        ]
        return ContractCheck(kept=not reaches, metadata={"reaches": reaches})

    def render_broken_contract(self, check):
        for line in check.metadata["reaches"]:
            output.print_error(line)
