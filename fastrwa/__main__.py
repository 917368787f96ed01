"""python -m fastrwa"""

from fastrwa.cli import main

if __name__ == "__main__":
    main()
