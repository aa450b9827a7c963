"""Chat templates that build their prompts in the ways that publishers' do."""

_TURNS = "{% for m in messages %}"
CHATML = _TURNS + "<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}<|im_start|>assistant\n"
_HAS_SYSTEM = "messages[0].role == 'system'"
WRITABLE = {
    "a default system prompt": f"{{% if not {_HAS_SYSTEM} %}}<|im_start|>system\nI am Acorn.<|im_end|>\n{{% endif %}}"
    + CHATML,
    "the system prompt in the last turn": "{{ bos_token }}"
    + _TURNS
    + "{% if m.role == 'user' %}[INST]"
    + f"{{% if loop.last and {_HAS_SYSTEM} %}}{{{{ messages[0].content }}}}\n\n{{% endif %}}"
    + "{{ m.content }}[/INST]{% elif m.role == 'assistant' %}{{ m.content }}{{ eos_token }}{% endif %}{% endfor %}",
    "the system prompt within the first turn": "{{ bos_token }}"
    + _TURNS
    + "{% if m.role == 'system' %}<turn>user\n{{ m.content }}\n\n{% else %}"
    + f"{{% if not (loop.index == 2 and {_HAS_SYSTEM}) %}}<turn>{{{{ m.role }}}}\n{{% endif %}}"
    + "{{ m.content }}<end>\n{% endif %}{% endfor %}<turn>model\n",
    "today's date": "Today is {{ strftime_now('%d %b %Y') }}, or {{ strftime_now('%B %d, %Y-%m') }}.\n" + CHATML,
    "quotes and braces": '{{ \'"""\\n"{{ .Prompt }}\\\\ \\u00a0\\uff5c\\U0001f642"\' }}\n' + CHATML + '"',
}
WITHOUT_SYSTEM = f"{{% if {_HAS_SYSTEM} %}}{{{{ raise_exception('No system role') }}}}{{% endif %}}" + CHATML
NUMBERED = _TURNS + "Round {{ loop.index }}: {{ m.content }}\n{% endfor %}"
