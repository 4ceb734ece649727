import orch


@orch.task(retries=2, timeout="30s", circuit="database")
def square(n: int) -> int:
    return n * n


@orch.task
def total(values: list[int]) -> int:
    return sum(values)


if __name__ == "__main__":
    print(orch.run(total(square.map(range(1000))), key="squares", jobs=2))
