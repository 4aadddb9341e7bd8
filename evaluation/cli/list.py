"""`bfc list`."""


def list_names() -> None:
    """List the controllers, scenarios and suites."""
    from rich.table import Table

    from bfc_gym.problem.scenario_files import BUILT_IN_SCENARIOS, SUITES, load_scenario
    from controllers.plugins.spec import installed_controllers
    from controllers.registry import BUILT_IN
    from evaluation.report.board_text import plain_console

    sections = {
        "Controllers": {name: built_in.summary for name, built_in in BUILT_IN.items()},
        "Installed controllers": installed_controllers(),
        "Scenarios": {name: load_scenario(name).description for name in BUILT_IN_SCENARIOS},
        "Suites": {name: ", ".join(scenarios) for name, scenarios in SUITES.items()},
    }
    console = plain_console()
    name_width = max(len(name) for section in sections.values() for name in section)
    for title, section in sections.items():
        if section:
            table = Table(box=None, show_header=False, padding=(0, 0, 0, 2))
            table.add_column(style="cyan", width=name_width)
            table.add_column(overflow="fold")
            for name, summary in section.items():
                table.add_row(name, summary)
            console.print(title, style="bold")
            console.print(table)
            console.print()
    console.print("Give options as in cccv,c_rate=1.5, and your own controller as my.py:Mine.")
