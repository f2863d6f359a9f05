"""Options that take several values in a row."""

import click


class ListCommand(click.Command):
    """Lets a list follow each option in ``lists``, as in ``--methods atpk gwrk`` or a pattern that a shell expanded."""

    lists: tuple[str, ...] = ()

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words: list[str] = []
        option = None
        for word in args:
            if word.startswith("-"):
                option = name if (name := word.partition("=")[0]) in self.lists else None
            elif option and words[-1] != option:
                words.append(option)
            words.append(word)
        return super().parse_args(ctx, words)
