# These run the tools of the `dev` extra, so they are the versions that CI uses.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format
        language: system
        types: [python]
      - id: layers
        name: import layers
        entry: lint-imports
        language: system
        pass_filenames: false
        files: ^astro_sutr/
