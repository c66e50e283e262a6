"""The premiums in force of a case."""


def premiums(folder):
    return dict(folder.reprice().filter("in_force")["contract", "premium"].rows())


def total(folder):
    return sum(premiums(folder).values())
