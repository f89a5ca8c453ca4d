from normocc.benchmarks._research.command import main

if __name__ == "__main__":
    raise SystemExit(main())
