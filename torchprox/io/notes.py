"""What a reader assumed."""


class Notes:
    """Sentences for the user. The `doubts` among them may mean that the data were misread, and become warnings."""

    def __init__(self) -> None:
        self.all: list[str] = []
        self.doubts: list[str] = []

    def say(self, text: str) -> None:
        self.all.append(text)

    def doubt(self, text: str) -> None:
        self.all.append(text)
        self.doubts.append(text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
