"""Write this folder's synthetic data: the seeded tables that `covlike demo` uses too."""

from pathlib import Path

from covlike_cobaya.commands.demo_files import synthetic_tables

if __name__ == "__main__":
    for name, text in synthetic_tables().items():
        (Path(__file__).parent / name).write_text(text)
