"""Recompute the tables and figures of Bagnato and Punzo's paper, beside the printed values."""

import argparse
from collections.abc import Iterable
from pathlib import Path

import flury_data
import torch
from matplotlib import pyplot
from paper_values import MICROTUS, SOLDIERS, Printed, Study

import torch_plr
from torch_plr import plot


def show(label: str, ours: Iterable[float], printed: Iterable[float] | None) -> None:
    def cells(values: Iterable[float]) -> str:
        return "".join(f"{v:>10}" if isinstance(v, int) else f"{v:10.3f}" for v in values)

    print(f"  {label:34}{cells(ours)}" + ("" if printed is None else f"   |{cells(printed)}"))


def show_estimates(result: torch_plr.CPCResult, printed: Printed | None) -> None:
    for index, group in enumerate(result.groups):
        show(f"mean, {group}", result.means[index], printed and printed.means[index])
    matrices = result.components.reshape(-1, *result.components.shape[-2:])
    for index, matrix in enumerate(matrices):
        theirs = printed and printed.components[index]
        if theirs:  # A component's sign is arbitrary; take the paper's.
            matrix = matrix * (matrix * torch.tensor(theirs)).sum(0).sign()
        whose = "shared" if len(matrices) == 1 else result.groups[index]
        for row, column in enumerate(result.columns):
            show(f"Q, {whose}, {column}", matrix[row], theirs and theirs[row])
    for index, group in enumerate(result.groups):
        ours = 100 * result.eigenvalues[index]
        show(f"eigenvalues x100, {group}", ours, printed and printed.eigenvalues[index])
    if result.family == "leptokurtic":
        show("beta", result.beta, printed and printed.beta)


def analyse(title: str, data: flury_data.Data, study: Study | None, picture: Path) -> None:
    print(f"\n{title}" + (": ours | the paper's" if study else "") + "\n" + "=" * 100)
    mardia, table = torch_plr.mardia_test(*data), torch_plr.compare(*data)

    print("Mardia's test: excess kurtosis, z and p-value. The paper prints the last two.")
    for index, group in enumerate(mardia.index):
        ours = mardia.excess_kurtosis[group], mardia.z[group], mardia.p_value[group]
        show(group, ours, study and study.mardia[index])
    for name, result in table.fits.items():
        print(f"Estimates of {name}")
        show_estimates(result, study and study.models[name])
    print("Parameters, log-likelihood, AIC and BIC, in the paper's sign: larger is better")
    for name, result in table.fits.items():
        ours = result.n_parameters, result.log_likelihood, -result.aic, -result.bic
        show(name, ours, study and study.models[name].criteria)
    print("Likelihood-ratio tests: statistic, df and p-value. The paper prints the last.")
    tests = table.tests
    for index, pair in enumerate(tests.index):
        ours = tests.statistic[pair], tests.df[pair], tests.p_value[pair]
        show(" against ".join(pair), ours, study and [study.p_values[index]])

    figure = plot.pairs(table.fits["LN-CPC"], *data)
    figure.supxlabel(f"{title}: logarithms, with the LN-CPC fit", fontsize="medium")
    figure.savefig(picture, dpi=130)
    pyplot.close(figure)
    print(f"Figure: {picture}")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with the .rda files; else downloaded")
    parser.add_argument("--output", type=Path, default=Path("figures"), help="for the figures")
    options = parser.parse_args(arguments)
    folder, output = options.data or flury_data.download(), options.output
    voles = flury_data.microtus(folder)
    as_split, by_sex = (flury_data.soldiers(folder, by_sex) for by_sex in (False, True))

    output.mkdir(parents=True, exist_ok=True)
    analyse("Microtus", voles, MICROTUS, output / "microtus.png")
    analyse("Soldiers, as the paper split them", as_split, SOLDIERS, output / "soldiers.png")
    analyse("Soldiers, by sex", by_sex, None, output / "soldiers_by_sex.png")


if __name__ == "__main__":
    main()
