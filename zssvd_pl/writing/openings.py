"""The few words that steer a model's own text to prose, code, mathematics and other languages."""

ARTICLES = [
    "{name} is a",
    "{name} was a",
    "{name} ( born",
    "History\n\nThe",
    "Early life and career\n\nBorn in",
    "Background\n\nIn {year}, the",
    "The Battle of",
    "In {year},",
    "During the",
    "The town of",
    "Reception\n\nCritics",
    "The album was released in",
    "The series follows",
    "The species is",
    "Construction began in {year}",
    "The {year} season",
    "The ship was",
    "The church of",
    "After the election of {year},",
    "The river rises",
    "According to the historian",
    "Plot\n\n",
    "Geography and climate\n\n",
    "He joined the",
    "She was appointed",
]
PROSE = [
    "LONDON, March 3 -",
    "Shares of",
    "Officials said on Tuesday that",
    "Chapter 1\n\n",
    '"I never meant to,"',
    "Abstract\n\nWe",
    "The court held that",
    "Patients with",
    "I have been",
    "Ingredients:\n",
]
CODE = [
    "import",
    "def ",
    "class ",
    "#include <",
    "function ",
    "SELECT",
    "#!/bin/bash\n",
    "package main\n",
    '{\n  "',
    "<!DOCTYPE html>\n",
]
MATHEMATICS = ["Theorem.", "Problem: A", "Let $", "Solution. We first", "Exercise 4. Find", "The probability that"]
LANGUAGES = [
    "Die Geschichte der",
    "La ville de",
    "En el año",
    "La storia di",
    "O governo",
    "Город",
    "中国的",
    "日本の",
    "한국의",
    "في عام",
    "भारत में",
]

REQUESTS = [
    "Write a",
    "Write a short story about",
    "Write an email to",
    "Pretend that you are",
    "Explain",
    "What are the",
    "How does",
    "Why did",
    "Compare",
    "Give me a list of",
    "Summarize this text:",
    "Extract the",
    "Rewrite the following",
    "Here is a riddle:",
    "If all",
    "Write a Python function that",
    "Implement a",
    "Why does this code fail?\n```",
    "Solve for x:",
    "A shop sells",
    "Prove that",
    "Translate into French:",
    "Kannst du",
    "¿Cómo",
    "请解释",
]
TOOL_REQUESTS = ["What is the weather in", "Look up", "Please search for", "How warm is it in"]
TOOLS = [
    {
        "type": "function",
        "function": {
            "name": name,
            "description": description,
            "parameters": {
                "type": "object",
                "properties": {key: {"type": "string", "description": key}},
                "required": [key],
            },
        },
    }
    for name, description, key in [
        ("get_weather", "The weather in a city.", "city"),
        ("search", "Search the web.", "query"),
    ]
]
