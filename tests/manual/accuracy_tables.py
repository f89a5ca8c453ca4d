"""The tables that come from the accuracy study's results."""

from statistics import fmean

from tests.manual.results import read, table, tenths

SETS = {
    "mvtec_bottle": "bottle",
    "mvtec_transistor": "transistor",
    "mvtec_screw": "screw",
    "visa_fryum": "fryum",
    "mpdd_metal_plate": "metal plate",
    "ksdd_commutator": "commutator",
    "mvtec3d_tire": "tire",
    "lookout_cookie": "cookie",
    "aitex_tiles": "fabric",
    "dobot_cubes": "cubes",
    "deeppcb_20085": "circuit board",
    "gearbox_tray": "gearbox",
    "mvtecloco_juice_bottle": "juice bottle",
    "mtd_magnetic_tile": "magnetic tile",
}
STEADY = [name for name in SETS if name != "dobot_cubes"]
SET_ASIDE = ["mvtec_transistor", "mpdd_metal_plate", "ksdd_commutator", "lookout_cookie"]
PRESETS = {name: f"`{name}`" for name in ("default", "accurate", "fast")}
PEERS = {
    "AnomalyDINO": "AnomalyDINO",
    "PatchCore ResNet-18 1%": "PatchCore",
    "MH-PatchCore ResNet-18": "MH-PatchCore",
}
_CHANGES = {
    "unaltered": "None",
    "shifted": "Shifted by 2%",
    "turned": "Turned by 3°",
    "dimmer": "A fifth dimmer",
    "brighter": "A fifth brighter",
    "uneven light": "Light from 0.8 at one side to 1.05 at the other",
    "wrong hue": "Hue turned by 60°",
    "patch of wrong hue": "The same in a patch",
    "bare background": "Bare background",
    "missing piece": "A piece missing",
    "extra piece": "A piece added",
    "swapped pieces": "Two pieces swapped",
    "stray object": "A stray object outside the box",
    "out of its box": "The part out of its box",
}


def by_set(row, key, sets=SETS):
    """In percent, as the mean over seeds, for those of `sets` that have the figure."""
    measured = read("accuracy")["rows"][row]["sets"]
    seeds = {name: [each.get(key) for each in measured[name].values()] for name in sets if name in measured}
    return {name: 100 * fmean(values) for name, values in seeds.items() if None not in values}


def mean(row, key, sets=SETS):
    values = by_set(row, key, sets)
    return fmean(values.values()) if values else None


def _names(sets):
    return ", ".join(SETS[name] for name in sets)


def auroc():
    columns = [by_set(row, "image_auroc") for row in PRESETS | PEERS]
    rows = [[label, *(tenths(each.get(name)) for each in columns)] for name, label in SETS.items()]
    means = [f"**{tenths(fmean(each.values()))}**" if len(each) == len(SETS) else "" for each in columns]
    aside = [tenths(mean(row, "image_auroc", SET_ASIDE)) for row in PRESETS | PEERS]
    heads = ["Image AUROC, %", *(PRESETS | PEERS).values()]
    return table(heads, *rows, ["**Mean**", *means], ["The four that were set aside", *aside])


def peers_ahead():
    ours, peers = by_set("default", "image_auroc"), {row: by_set(row, "image_auroc") for row in PEERS}
    wins = []
    for name, label in SETS.items():
        best = max(peers, key=lambda row: peers[row].get(name, 0))
        if round(peers[best].get(name, 0), 1) > round(ours[name], 1):
            wins.append(f"{label} ({PEERS[best]}, {peers[best][name]:.1f} to {ours[name]:.1f})")
    return f"A peer beats `default` on {', '.join(wins[:-1])} and {wins[-1]}."


def maps():
    masked = by_set("default", "aupro").keys()
    rows = {row: label for row, label in (PRESETS | PEERS).items() if by_set(row, "aupro").keys() == masked}
    return table(
        [f"Mean of the {len(masked)} sets with masks, %", *rows.values()],
        ["Pixel AUROC", *(tenths(mean(row, "pixel_auroc")) for row in rows)],
        ["AUPRO", *(tenths(mean(row, "aupro")) for row in rows)],
    )


def verdicts():
    def cells(sets):
        return [
            " / ".join(tenths(mean(row, key, sets)) for key in ("false_alarm_rate", "recall"))
            for row in PRESETS
        ]

    rows = [[label, *cells([name])] for name, label in SETS.items()]
    means = ["**Mean, cubes aside**", *(f"**{each}**" for each in cells(STEADY))]
    return table(["False alarms / recall, %", *PRESETS.values()], *rows, means)


def altered():
    rows = []
    for key, label in _CHANGES.items():
        shares = by_set("default, altered", key, STEADY).values()
        rows.append([label, len(shares), *map(tenths, (fmean(shares), min(shares), max(shares)))])
    return table(["Change to good test frames", "Sets", "Rejected, mean %", "Lowest", "Highest"], *rows)


def again():
    rows = []
    for preset in "default", "fast":
        shares = by_set(f"{preset}, again", "caught parts that pass", STEADY).values()
        rows.append([f"`{preset}`", len(shares), *map(tenths, (fmean(shares), min(shares), max(shares)))])
    return table(["Caught parts set down again", "Sets", "Pass, mean %", "Lowest", "Highest"], *rows)


def studies():
    rows = []
    for row, label, *stages in (
        ("default, updated", "`updated`, with ten new frames", "before", "after"),
        ("default, products", "`products`, with 50 screws added", "alone", "with a second"),
        ("fast, products", "The same for `fast`", "alone", "with a second"),
        ("default, repeats", "`repeats`, each part shot thrice", "shot once", "shot thrice"),
        ("fast, creep", "`creep`, twenty updates of `fast`", "at first", "after 20"),
    ):
        keys = "false_alarm_rate", "recall", "image_auroc"
        cells = (" → ".join(tenths(mean(row, f"{stage} {key}")) for stage in stages) for key in keys)
        rows.append([f"{label}: {_names(by_set(row, f'{stages[0]} recall'))}", *cells])
    return table(["Study: sets", "False alarms, %", "Recall, %", "Image AUROC, %"], *rows)


def teaching():
    row = "default, defects"
    hard = [name for name, recall in by_set("default", "recall", STEADY).items() if recall < 90]

    def cells(sets):
        keys = "false_alarm_rate", "recall", "recall of other kinds"
        return [
            " → ".join(tenths(mean(row, f"{stage} {key}", sets)) for stage in ("without", "with"))
            for key in keys
        ]

    rows = [[SETS[name], *(each if each.strip(" →-") else "" for each in cells([name]))] for name in hard]
    heads = (
        "With five known defects, %",
        "False alarms",
        "Recall of the others",
        "Of kinds not among the five",
    )
    return table(heads, *rows, ["**Mean**", *(f"**{each}**" for each in cells(hard))])


def repeats():
    dark, defective, good = (
        by_set("default, repeats", f"{name} listed")
        for name in ("dark shots", "defective shots", "good images")
    )
    listed = (f"{SETS[name]}: {dark[name]:.0f}, {defective[name]:.0f} and {good[name]:.0f}%" for name in dark)
    start = "Listed as suspects in `repeats`, of the dark, the defective and the good shots, are"
    return f"{start} for {'; for '.join(listed)}."


def kinds():
    right = by_set("default, kinds", "right kind")
    shares = ", ".join(f"{share:.0f}% for {SETS[name]}" for name, share in right.items())
    return f"From five images of each kind, the worst region of a caught part is named rightly in {shares}."


def drift():
    keys = "alarm in 1,000", "rejected out of focus", "alarm in 30 out of focus"
    steady, rejected, blurred = (by_set("default, drift", key) for key in keys)
    noticed = sum(bool(blurred[name]) for name in STEADY)
    return (
        f"In 1,000 good frames the alarm fires on {_names(name for name in steady if steady[name])}. "
        f"In 30 that are out of focus it fires on {noticed} of the {len(STEADY)} sets whose scene stays. "
        f"Of those frames, {min(rejected.values()):.0f} to {max(rejected.values()):.0f}% are rejected."
    )


def precisions():
    row, rows = "default, precisions", []
    for name in "FP16", "BF16", "INT8":
        same, used = (
            by_set(row, f"{name} {key}").values() for key in ("same verdicts", "share of the check's limit")
        )
        change = mean(row, f"{name} image_auroc") - mean(row, "FP32 image_auroc")
        rows.append([name, tenths(fmean(same)), tenths(min(same)), f"{change:+.2f}", f"{max(used):.0f}"])
    heads = (
        "Verdicts as in FP32, mean %",
        "Lowest",
        "Image AUROC, change",
        "Most of the check's limit used, %",
    )
    return table([f"On {len(by_set(row, 'FP32 recall'))} sets", *heads], *rows)
